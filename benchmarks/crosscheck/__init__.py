"""Sets the answers of `sj.fit` beside independent ones, on random combinations of features.

`features` draws a `cases.Case`. Each of its `questions` goes to the library and to one of the
`references`, and `flags` judges the pair. Only the public interface is used, so any release can be
checked.
"""
