"""Warnings that the mesh plainly cannot hold the solution.

Two lengths are known before any solve: the depth that a boundary's swing reaches, and the width of
a layer of convection. A cell that is much longer is only a suspect, since the solution may have no
such layer. It is reported at once if the data leave no doubt, or if one trial solve shows the
layer; and otherwise if the solution does.
"""
