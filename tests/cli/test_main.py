import pytest


@pytest.mark.parametrize(("command", "suggestion"), [("scor", "score"), ("help", "--help")])
def test_misspelt_command_suggests_closest_match(cli, command, suggestion):
    status, _, stderr = cli(command, "r01.edf")
    assert status == 2
    assert f"`fetalview {suggestion}`" in stderr
