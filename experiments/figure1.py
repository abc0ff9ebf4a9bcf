"""The paper's Figure 1, on the first drop in which every M_l is an inverse Z-matrix."""

import common
import convergence

import jaxsumrate as jsr


def main() -> None:
    options = common.start(common.parser(__doc__))
    convergence.run(options, "figure1", lambda _, drop: bool(jsr.convexity.is_inverse_z(drop)))


if __name__ == "__main__":
    main()
