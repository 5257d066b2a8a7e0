"""What the three variants share.

Start at ``calls``, where ``select`` and ``update`` each list their steps. They hand the records of ``period``
to an ``algorithm``. ``rewards`` owns the rewards' scale, screen and utility. ``supervisor`` makes every guess
that can change what was learned, from the evidence of ``drift``, ``units`` and ``masts``.
"""
