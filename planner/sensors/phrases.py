"""Why a sensor's value was not believed."""

from userfiles.phrase import wording

NO_NUMBER = wording("sensor.no_number", 'it sends "{text}" in place of a number')
ERROR_CODE = wording("sensor.error_code", "it sends {value:g}, its code for no reading")
OUT_OF_RANGE = wording("sensor.out_of_range", "it reads {value:g}, which cannot be right")
BROKEN_LOOP = wording("sensor.broken_loop", "its 4-20 mA loop carries {current_ma:g} mA, as with a cut or shorted wire")
TOO_NEAR = wording("sensor.too_near", "the water is too near it to be measured, so the tank is probably full")
JUMPED = wording("sensor.jumped", "its level jumps further than the water could move")
