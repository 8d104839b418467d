from enkfpaper import EnsembleFilter


class Nudging(EnsembleFilter):
    """Move each member a fixed share of the way to its own perturbed observation."""

    share: float = 0.5

    def analyse(self, ensemble, observation, rng):
        seen = observation.of(ensemble)
        targets = observation.values + observation.variance**0.5 * rng.standard_normal(seen.shape)
        ensemble[:, observation.components] += self.share * (targets - seen)
        return ensemble
