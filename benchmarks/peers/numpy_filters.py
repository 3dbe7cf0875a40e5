"""The NumPy reference and filterpy's UKF. Results are by run and step."""

from collections.abc import Callable

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from benchmarks.simulated import Sample
from benchmarks.timing import Contender, fastest, timed, with_blas_threads
from jdse import reference
from jdse.reference.transforms import HoltSmoothing

OneRun = Callable[[np.ndarray, np.ndarray], np.ndarray]


def reference_ckmmc(sample: Sample, solver: str) -> Contender:
    """On one thread. The result is the number of iterations."""
    P, Q, R = sample.covariances()

    def one_run(start: np.ndarray, readings: np.ndarray) -> np.ndarray:
        model = sample.measure, start, P, readings, Q, np.diag(R)
        return reference.run("ckmmc-ukf", *model, solver=solver).iterations

    return _over_runs(one_run, sample, threads=1)


def filterpy_ukf(sample: Sample, cores: int) -> tuple[str, Contender]:
    """The result is the means."""
    P, Q, R = sample.covariances()
    paper = reference.Coefficients()

    def one_run(start: np.ndarray, readings: np.ndarray) -> np.ndarray:
        holt = HoltSmoothing(start, paper.holt_level, paper.holt_trend)
        points = MerweScaledSigmaPoints(len(start), paper.alpha, paper.beta, kappa=0)
        ukf = UnscentedKalmanFilter(len(P), len(R), 1, sample.measure, lambda x, _: holt(x), points)
        ukf.x, ukf.P, ukf.Q, ukf.R = start, P, Q, R
        means = []
        for reading in readings:
            before = ukf.x
            ukf.predict()
            holt.remember(before)
            # filterpy would reuse the forecast's points, which lack Q.
            ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)
            ukf.update(reading)
            means.append(ukf.x)
        return np.array(means)

    return fastest(
        {f"filterpy, BLAS threads: {k}": _over_runs(one_run, sample, k) for k in {1, cores}}
    )


def _over_runs(one_run: OneRun, sample: Sample, threads: int) -> Contender:
    starts, readings = np.asarray(sample.drawn.start), np.asarray(sample.drawn.readings)
    work = timed(lambda: np.array(list(map(one_run, starts, readings))), sample.runs * sample.steps)
    return with_blas_threads(work, threads)
