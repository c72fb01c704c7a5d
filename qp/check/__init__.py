"""The checks that award a status, on the original data."""

from qp.check.residuals import check

# The public function takes this package's place as `qp.check`, so it also has to lead to the package's modules.
check.__dict__ = globals()
