// All kernels. `native.cc` includes this once for each instruction set, in a namespace of its own.

#include "vectors.h"

#include "dense.h"
#include "small.h"
#include "sparse.h"

#include "step.h"
