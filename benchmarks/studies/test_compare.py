import numpy as np

import bayescop as bc


def test_vuong_on_ranks_has_unit_variance_between_equally_wrong_models():
    rng, z = np.random.default_rng(1), []
    for _ in range(100):
        u = bc.Gaussian(0.7).rvs(300, rng)
        fits = {turn: bc.fit(bc.Gumbel(rotation=turn), u, "mpl") for turn in (0, 180)}
        z.append(bc.compare(fits, replicates=2, random_seed=1)["vuong_z"].iloc[1])
    assert 0.8 < np.sqrt(np.mean(np.square(z))) < 1.25
