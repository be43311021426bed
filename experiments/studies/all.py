"""Run every study: python experiments/studies/all.py [--quick] [--out DIR]"""

import ale
import barley
import basak
import coinfection
import control
import convergence
import mukandavire_effects
import mukandavire_states
import okongo
import villages
import waiting
import window
from shared import main

QUESTIONS = (window, waiting, convergence, coinfection, control, villages)
CLAIMS = (mukandavire_states, mukandavire_effects, barley, okongo, ale, basak)

if __name__ == "__main__":
    main(*QUESTIONS, *CLAIMS)
