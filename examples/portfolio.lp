\ Split a fund between three assets, for the least variance at a return of 6 per cent.
Minimize
 variance: [ 0.02 bonds^2 + 0.18 shares^2 + 0.08 land^2 + 0.04 shares * land ] / 2
Subject To
 whole: bonds + shares + land = 1
 yield: 0.03 bonds + 0.1 shares + 0.06 land >= 0.06
Bounds
 land <= 0.25
End
