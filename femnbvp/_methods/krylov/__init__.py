"""Galerkin projection on a rational Krylov subspace."""
