"""The data of a problem at quadrature points, on the elements and faces of a mesh."""
