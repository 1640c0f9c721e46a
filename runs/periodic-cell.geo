// One cell of a square array of cylinders that fill a tenth of it.
SetFactory("OpenCASCADE");
Rectangle(1) = {-0.5, -0.5, 0, 1, 1};
Disk(2) = {0, 0, 0, Sqrt(0.1/Pi)};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };

e = 1e-4;
left() = Curve In BoundingBox{-1, -1, -e, -0.5 + e, 1, e};
right() = Curve In BoundingBox{0.5 - e, -1, -e, 1, 1, e};
bottom() = Curve In BoundingBox{-1, -1, -e, 1, -0.5 + e, e};
top() = Curve In BoundingBox{-1, 0.5 - e, -e, 1, 1, e};
Periodic Curve{right()} = {left()} Translate {1, 0, 0};
Periodic Curve{top()} = {bottom()} Translate {0, 1, 0};
Physical Curve("left") = left();
Physical Curve("right") = right();
Physical Curve("bottom") = bottom();
Physical Curve("top") = top();
Physical Curve("cylinder") = Curve In BoundingBox{-0.5 + e, -0.5 + e, -e, 0.5 - e, 0.5 - e, e};
Physical Surface("fluid") = {3};
Mesh.MeshSizeMax = 0.05;
Mesh.MeshSizeFromCurvature = 40;
