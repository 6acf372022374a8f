#include "cuda/launch.cuh"

template void cepfast::cuda::launch_in<float>(const Job&, const Device&, const Launch&);
