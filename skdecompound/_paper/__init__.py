"""The paper's three methods, to be read with the paper open.

A binned sample goes in, and an `Estimate` of the masses comes out. Each file has a
procedure, then the loss that it hands to `descent`. Read `cof` first, then `chf` and
`combined`. `toeplitz` holds the Hessian that both losses share.
"""
