"""Every pair of arguments, on every kind of market, against a calculation of what was meant.

A *choice* is one value of one argument, and a *row* is some choices that are made together.

``choices`` lists them, and ``calls`` reads from the signatures which call takes which. ``tables``
and ``markets`` state a row's market, and ``cases`` its call, in Python or as a command. ``truth``
works out the right answer, ``checks`` compares, ``laws`` runs a row with its neighbour, and
``planning`` picks rows until every pair has been answered or refused. ``speed`` keeps them quick.
"""
