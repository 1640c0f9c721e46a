"""The fields, the terms of the weak form and the constraints. They do not know how anything is solved."""
