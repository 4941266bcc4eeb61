"""Write the cart and pole's controller, in float, into the folder that is named."""

import sys

from optihold import plants

problem = plants.load("cart_pole").problem
problem.controller(precision="float").export_c(sys.argv[1], precision="float")
