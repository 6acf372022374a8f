#include <stdexcept>

#include "cuda/launch.cuh"

namespace cepfast::cuda {

// In complex64.cu, which takes longer to build than all the rest.
extern template void launch_in<float>(const Job&, const Device&, const Launch&);

namespace {

constexpr char kPrefix[] = "cepfast on CUDA: ";

// It is built for the same GPUs as the other kernels, and loads in no time.
__global__ void probe() {}

std::string version(int number) {
  return std::to_string(number / 1000) + "." + std::to_string(number % 1000 / 10);
}

std::string explain(cudaError_t error) {
  int driver = 0;
  switch (error) {
    case cudaErrorInsufficientDriver:
    case cudaErrorUnsupportedPtxVersion:
      cudaDriverGetVersion(&driver);
      if (!driver) return "no NVIDIA driver is installed";
      return "the NVIDIA driver is too old: it supports CUDA " + version(driver) +
             " and cepfast was built with " + version(CUDART_VERSION) +
             "; update the driver, or rebuild cepfast with an older nvcc";
    case cudaErrorNoDevice:
      return "no CUDA device is visible; check CUDA_VISIBLE_DEVICES";
    case cudaErrorInvalidDeviceFunction:
    case cudaErrorNoKernelImageForDevice:
      return "cepfast has no code for this GPU; rebuild it with `CUDAARCHS=native pip install .`";
    default:
      return cudaGetErrorString(error);
  }
}

class DeviceGuard {
 public:
  explicit DeviceGuard(int device) : device_(device) {
    check(cudaGetDevice(&previous_));
    if (device_ != previous_) check(cudaSetDevice(device_));
  }
  ~DeviceGuard() {
    if (device_ != previous_) cudaSetDevice(previous_);
  }
  DeviceGuard(const DeviceGuard&) = delete;
  DeviceGuard& operator=(const DeviceGuard&) = delete;

 private:
  int device_, previous_ = 0;
};

int attribute(cudaDeviceAttr which, int device) {
  int value = 0;
  check(cudaDeviceGetAttribute(&value, which, device));
  return value;
}

}  // namespace

void check(cudaError_t error) {
  if (error != cudaSuccess) throw std::runtime_error(kPrefix + explain(error));
}

void run(const Job& job, const Launch& launch) {
  const DeviceGuard guard(launch.device);
  const Device device{
      static_cast<size_t>(attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin, launch.device)),
      attribute(cudaDevAttrMultiProcessorCount, launch.device)};
  if (job.fft_size) return launch_ofdm(job, device, launch);
  job.wide ? launch_in<double>(job, device, launch) : launch_in<float>(job, device, launch);
}

std::string obstacle(int device) try {
  int devices = 0;
  check(cudaGetDeviceCount(&devices));
  const DeviceGuard guard(device);
  cudaFuncAttributes attributes;
  check(cudaFuncGetAttributes(&attributes, probe));
  return "";
} catch (const std::runtime_error& error) {
  cudaGetLastError();  // which clears it
  return error.what() + sizeof kPrefix - 1;
}

}  // namespace cepfast::cuda
