cmake_minimum_required(VERSION 3.18...3.30)
project(gpu_sparse LANGUAGES NONE)

# Only a missing toolchain leads to the NumPy-only package. A compile error stays an error.
include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER AND NOT MSVC)
  enable_language(CXX)
  find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
endif()
if(NOT Python_Development.Module_FOUND OR WIN32)
  message(WARNING "No POSIX C++ toolchain or no Python headers: installing the NumPy backend only.")
  return()
endif()

find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)
nanobind_add_module(_native NOMINSIZE cuda_kernels/cpu/module.cpp)
target_compile_features(_native PRIVATE cxx_std_17)
# No fused multiply-adds, so that every instruction set gives the same bits.
target_compile_options(_native PRIVATE -O3 -ffp-contract=off -Wall -Wextra)
target_link_libraries(_native PRIVATE Threads::Threads)
install(TARGETS _native LIBRARY DESTINATION gpu_sparse)
