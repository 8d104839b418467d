import numpy as np

from enkfpaper import Model


class Rossler(Model):
    """Annotated attributes are settings: the config can give them, and they are validated."""

    a: float = 0.2
    b: float = 0.2
    c: float = 5.7

    @property
    def dimension(self):
        return 3

    def tendency(self, ensemble):
        x, y, z = ensemble.T
        return np.column_stack([-y - z, x + self.a * y, self.b + z * (x - self.c)])
