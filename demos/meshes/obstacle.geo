// A channel with a circular obstacle. To make obstacle.msh: gmsh -2 obstacle.geo
far = 0.22;
near = 0.11;

Point(1) = {0, 0, 0, far};
Point(2) = {3, 0, 0, far};
Point(3) = {3, 1, 0, far};
Point(4) = {0, 1, 0, far};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};

Point(5) = {0.8, 0.5, 0, near};
Point(6) = {1.0, 0.5, 0, near};
Point(7) = {0.8, 0.7, 0, near};
Point(8) = {0.6, 0.5, 0, near};
Point(9) = {0.8, 0.3, 0, near};
Circle(5) = {6, 5, 7};
Circle(6) = {7, 5, 8};
Circle(7) = {8, 5, 9};
Circle(8) = {9, 5, 6};

Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

Physical Curve("inlet", 1) = {4};
Physical Curve("outlet", 2) = {2};
Physical Curve("walls", 3) = {1, 3};
Physical Curve("obstacle", 4) = {5:8};
Physical Surface("fluid", 5) = {1};

Mesh.ElementOrder = 2;
Mesh.MshFileVersion = 4.1;
