"""A text table whose layout cannot be detected automatically."""

import numpy as np

LEADS_MV = np.random.default_rng(6).normal(0, 0.05, (600, 2)).round(5)


def build_irregular_table(title):
    """Return a table with numbers above the header, a gain row below it, and time in column 2."""
    header = f"{title}1;2;3;4\nlinks;Uhr;Status;rechts\n1000;1;1;1000\nmV;ms;-;mV\n0;0;0;0\n"
    rows = (
        f"{left_mv};{2 * i};{'ERR' if i == 1 else 1};{right_mv}\n"
        for i, (left_mv, right_mv) in enumerate(LEADS_MV)
    )
    return header + "".join(rows)
