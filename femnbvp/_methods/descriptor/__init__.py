"""The exact method for a mass matrix that cannot serve as the inner product.

With S = (K + σM)⁻¹M the equation reads S u' + (1 − σS) u = (K + σM)⁻¹ b, which needs neither
symmetry nor regularity of M. The eigenvalues of S are 1/(λ + σ) for the rates λ of the modes, and
zero for the unknowns that follow the others at once. Such a system is called a descriptor system.
"""
