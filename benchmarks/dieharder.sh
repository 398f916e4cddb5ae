#!/bin/sh
# Every family of dieharder's tests once, on one stream. Arguments go to random_stream.py.
# Test 14 is left out: dieharder lists it as "Do Not Use".
battery() {
    for test in 0 1 2 3 4 5 6 7 8 9 10 11 12 13 15 16 17 100 101 102 204 205 206 207 208 209; do
        dieharder -g 200 -d $test
    done
    for bits in 1 2 3 4 6 8; do dieharder -g 200 -d 200 -n $bits; done
    for dimension in 2 3 4 5; do dieharder -g 200 -d 201 -n $dimension; done
    for length in 2 3 4 5; do dieharder -g 200 -d 202 -n $length; done
    for lag in 0 1 2 4; do dieharder -g 200 -d 203 -n $lag; done
}
python "$(dirname "$0")/random_stream.py" "$@" | battery
