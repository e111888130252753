// The same tests, compiled by nvcc so that they run on the back end "cuda" too.
#include "functor_test.cpp"
