"""One question: what flows, and what power, in this state?"""
