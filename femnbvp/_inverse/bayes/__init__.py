"""From readings on a mesh to the posterior of an equation's inputs, for `infer` and `noise=`."""
