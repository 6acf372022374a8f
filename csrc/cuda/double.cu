#include "cuda/launch.cuh"

template void cepfast::cuda::launch_in<double>(const Job&, const Device&, const Launch&);
