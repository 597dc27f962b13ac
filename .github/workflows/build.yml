name: Test and build
on: [push, pull_request]

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v7
      - name: Install Python 3.15, for the wheel check
        uses: actions/setup-python@v7
        with:
          python-version: "3.15"
      - uses: actions/setup-python@v7
        with:
          python-version-file: .python-version
      - name: Install Qt's libraries and Xvfb
        if: runner.os == 'Linux'
        run: sudo python3 packaging/dev.py system
      - run: python packaging/dev.py test
      - run: python packaging/dev.py wheel --python 3.15
      - run: python packaging/dev.py frozen
      - name: Pack, keeping permissions and links
        run: tar -czf dist/fetalview-${{ runner.os }}.tar.gz -C dist fetalview
      - uses: actions/upload-artifact@v7
        with:
          name: fetalview-${{ runner.os }}
          path: |
            dist/*.tar.gz
            dist/*.whl
