"""The timings that the paper printed. They are quoted, never compared with ours."""

from collections.abc import Sequence

from .._document import Cell, Paragraph, Section, Table

HARDWARE = "a 64-core AMD Threadripper 3990X and an NVIDIA GeForce RTX 3090"
# Seconds on the paper's problems 1 to 6, as mean/2σ. The paper's appendix has 34.50 for Theseus's
# first backward 2σ where its figure has 3.45, and we quote the appendix.
_QP_SECONDS = {
    "CPU: AMD Threadripper 3990X, 64 cores": """
        DiffMPC     forward  1.33/0.53 0.16/0.09 0.71/0.23 5.09/1.72 0.74/0.18 5.49/1.38
        DiffMPC     backward 2.70/1.07 0.35/0.10 1.49/0.44 10.00/3.71 1.58/0.30 10.96/2.97
        trajax      forward  0.93/0.05 0.17/0.01 0.70/0.03 2.96/0.15 0.45/0.01 1.91/0.05
        trajax      backward 1.90/0.09 0.34/0.02 1.42/0.07 5.95/0.27 0.94/0.03 3.89/0.10
        mpc.pytorch forward  1.44/0.03 0.72/0.01 1.12/0.03 2.36/0.03 0.97/0.01 1.65/0.02
        mpc.pytorch backward 3.37/0.07 1.71/0.03 2.60/0.07 5.61/0.08 2.32/0.04 4.01/0.07
        Theseus     forward  49.35/70.65 3.39/0.18 6.10/2.18 65.44/63.67 5.63/2.45 70.74/85.68
        Theseus     backward 81.47/34.50 5.04/0.46 10.44/3.28 130.01/2.94 9.27/3.70 130.67/5.73
    """,
    "GPU: NVIDIA GeForce RTX 3090": """
        DiffMPC     forward  0.22/0.05 0.11/0.03 0.18/0.03 0.49/0.08 0.20/0.04 0.45/0.08
        DiffMPC     backward 0.32/0.10 0.18/0.06 0.27/0.08 0.69/0.16 0.32/0.08 0.73/0.16
        trajax      forward  0.95/0.13 0.70/0.09 0.71/0.91 1.93/0.33 1.05/0.02 1.13/0.02
        trajax      backward 1.83/0.26 1.32/0.19 1.36/0.18 3.81/0.63 2.03/0.04 2.20/0.04
        mpc.pytorch forward  1.91/0.03 1.45/0.05 1.45/0.01 1.67/0.02 1.45/0.05 1.47/0.03
        mpc.pytorch backward 4.46/0.05 3.33/0.10 3.40/0.05 3.98/0.04 3.33/0.04 3.43/0.06
        Theseus     forward  4.39/0.14 3.24/0.17 3.26/0.05 5.20/0.02 3.41/0.12 5.16/0.04
        Theseus     backward 6.19/0.11 4.56/0.14 4.63/0.14 6.49/0.03 4.76/0.10 6.39/0.04
    """,
}


def section() -> Section:
    rows: list[Sequence[Cell] | str] = []
    for device, lines in _QP_SECONDS.items():
        rows.append(device)
        for solver, pass_, *figures in map(str.split, lines.strip().splitlines()):
            pairs = (figure.split("/") for figure in figures)
            rows.append([Cell(solver), Cell(pass_), *(Cell(m, f"±{s}") for m, s in pairs)])
    columns = [("Solver", "name"), ("Pass", "name"), *((f"qp{n}", "ratio") for n in range(1, 7))]
    note = (
        "The mean of ten seeds and two standard deviations, in float64. DiffMPC is the authors' "
        "code, not this project's diffmpc. They ran trajax with its default backward pass "
        "(trajax-tvlqr here) and a patched mpc.pytorch. For attitude the paper names no device, "
        "and gives 39.8 ms forward and 69.3 ms backward for DiffMPC, and 310.6 ms and 505.0 ms for "
        "trajax. Its warm starts save 4% of both passes at a PCG tolerance of 1e-12, and 11% "
        "forward and 9% backward at 1e-4."
    )
    text = (
        "Quoted from “Differentiable Model Predictive Control on the GPU” (arXiv:2510.06179). "
        f"Its authors measured them on {HARDWARE}. They were not measured here, and no ratio in "
        "this report uses them."
    )
    table = Table(
        "Published times in seconds, on the paper's hardware", columns, rows, note, "published"
    )
    return Section("The paper's published timings", "Paper", [Paragraph(text), table])
