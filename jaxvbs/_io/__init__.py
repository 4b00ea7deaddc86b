"""What lies between the smoother's arrays and a user's files and tables.

`files` reads and writes the formats. `tables` smooths labelled columns, and sums up the result.
`report` prepares a result for pictures and for the HTML page. `saved` stores models and posteriors.

This file imports none of them, as importing jaxvbs must load no table or plotting library.
"""
