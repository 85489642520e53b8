"""Reading files and frames in five stages: `bytes`, `table`, `layout`, `order` and `labels`.

A stage imports only from those before it, and from `options` and `cells`, which all share.
`stages` takes observations through them for `read`, and `counts` takes tables of counts.
`tallies` tidies counts that are in memory already.
"""
