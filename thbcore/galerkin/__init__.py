"""From a form to its matrix, a solution and its norms. It knows no case and no equation.

These words are used throughout:

- A *piece* is a box with one Gauss rule. Its *owner* is the element or face that it lies in.
- A *frame* is the map at the points of some pieces.
- A *cell* of a mesh is an active or a refined element of any level. The cells of an element are its
  parts between the surfaces on which the data are not smooth.
- The *carriers* are the B-splines of each level whose support meets that level's subdomain.
- A *body* is a connected part of the domain. It is numbered like its first patch, from 0.
"""
