cmake_minimum_required(VERSION 3.18...3.30)
project(krylovqr LANGUAGES CXX)

option(KRYLOVQR_PORTABLE "Build only the module that runs on every processor" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang|IntelLLVM")
  message(FATAL_ERROR "The kernels use the vector extension of GCC and Clang, which "
    "${CMAKE_CXX_COMPILER_ID} lacks. With Visual Studio, add its Clang component and set "
    "CMAKE_ARGS=-TClangCL.")
endif()

set(CMAKE_CXX_STANDARD 17)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# The compiler is asked, since its target need not be this machine.
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "cstddef" TARGETS_X86_64)

if(MINGW AND CMAKE_SIZEOF_VOID_P EQUAL 8)
  add_compile_definitions(MS_WIN64=)  # or Python's headers take pointers to have 4 bytes
endif()

file(GLOB sources CONFIGURE_DEPENDS
  krylovqr/_backends/cpu/kernels/*.cpp krylovqr/_direct/kernels/numeric/*.cpp)
# Wide vectors would not help these, so they are built once.
file(GLOB scalar_sources CONFIGURE_DEPENDS
  krylovqr/_backends/cpu/kernels/arena.cpp krylovqr/_direct/kernels/graphs/*.cpp)
list(REMOVE_ITEM sources ${scalar_sources})

# One module per instruction set, so that no code built for a wide one can run on a narrow one.
function(add_kernels instruction_set)
  set(name _kernels_${instruction_set})
  set(flags -O3 -ffp-contract=fast -Wno-psabi ${ARGN})
  nanobind_add_module(${name} NOMINSIZE NB_DOMAIN krylovqr_${instruction_set} ${sources})
  if(MSVC)  # clang-cl
    list(TRANSFORM flags PREPEND /clang:)
  elseif(MINGW)
    target_link_options(${name} PRIVATE -static)  # Python does not look for DLLs on the PATH
    if(ARGN AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
      # On Windows GCC spills wide vectors to a stack that it aligns to only 16 bytes.
      list(APPEND flags -Wa,-muse-unaligned-vector-move)
    endif()
  endif()
  target_compile_definitions(${name} PRIVATE MODULE_NAME=${name})
  target_compile_options(${name} PRIVATE ${flags})
  target_precompile_headers(${name} PRIVATE krylovqr/_backends/cpu/kernels/bindings.hpp)
  target_link_libraries(${name} PRIVATE Threads::Threads)
  install(TARGETS ${name} LIBRARY DESTINATION krylovqr/_backends/cpu)
endfunction()

add_kernels(portable)
target_sources(_kernels_portable PRIVATE ${scalar_sources})
if(TARGETS_X86_64 AND NOT KRYLOVQR_PORTABLE)
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl)
endif()
