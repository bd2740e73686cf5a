"""Is a technique right, does it pay, and what has it saved? Control searches answer all three.

A control search goes to the engine, whose answer the client gets, and is also answered locally. The two answers are
compared, and the engine's time becomes the baseline that the technique is judged by. Start at `controls.py`.
"""
