// A chip on a finned heat sink, in metres. To mesh it: gmsh -3 module.geo
SetFactory("OpenCASCADE");
mm = 1e-3;
Box(1) = {-5 * mm, -5 * mm, 0, 10 * mm, 10 * mm, 0.5 * mm};
Box(2) = {-10 * mm, -10 * mm, -3 * mm, 20 * mm, 20 * mm, 3 * mm};
For i In {0 : 2}
  Box(3 + i) = {(-10 + 9 * i) * mm, -10 * mm, -13 * mm, 2 * mm, 20 * mm, 10 * mm};
EndFor
BooleanUnion(6) = {Volume{2}; Delete;}{Volume{3 : 5}; Delete;};
BooleanFragments{Volume{1, 6}; Delete;}{}

e = 1e-5;
Physical Volume("chip") = {1};
Physical Volume("sink") = {6};
Physical Surface("paste") = Surface In BoundingBox{-5.1 * mm, -5.1 * mm, -e, 5.1 * mm, 5.1 * mm, e};
// All of the sink but its upper face.
fins[] = Abs(Boundary{Volume{6};});
fins[] -= Surface In BoundingBox{-1, -1, -e, 1, 1, e};
Physical Surface("fins") = fins[];

Mesh.MeshSizeMax = 6 * mm;
MeshSize{PointsOf{Volume{1};}} = 1.3 * mm;
MeshSize{Point In BoundingBox{-1, -1, -1, 1, 1, -mm}} = 6 * mm;
