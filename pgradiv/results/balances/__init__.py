"""Every run checks that its reported results conserve mass, momentum and each scalar.

The boundaries' shares are the reported numbers themselves. What happens inside the domain is integrated
here, from the fields and the user's data, and never taken from the terms of the equations.
"""
