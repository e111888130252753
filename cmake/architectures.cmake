# Which GPUs to compile for, when the user has not said.

# Sets `known` and `present` to the compute capabilities, times ten, that nvcc can compile for and
# that this machine's GPUs have.
function(hmglib_find_architectures known present)
  execute_process(COMMAND "${CMAKE_CUDA_COMPILER}" --list-gpu-code OUTPUT_VARIABLE listed
                  COMMAND_ERROR_IS_FATAL ANY)
  string(REGEX MATCHALL "[0-9]+" listed "${listed}")
  set(${known} ${listed} PARENT_SCOPE)

  execute_process(COMMAND nvidia-smi --query-gpu=compute_cap --format=csv,noheader TIMEOUT 60
                  OUTPUT_VARIABLE listed RESULT_VARIABLE status ERROR_QUIET)
  if(NOT status EQUAL 0)
    set(listed "")
  endif()
  string(REGEX MATCHALL "[0-9]+\\.[0-9]" listed "${listed}")
  string(REPLACE "." "" listed "${listed}")
  set(${present} "${listed}" PARENT_SCOPE)
endfunction()

# Sets `flags` to nvcc's options and `description` to their meaning: machine code for the GPUs that
# are present, or else for each major version. PTX alone would not do, since a driver refuses that
# of a newer nvcc. It is added for GPUs that this nvcc does not know.
function(hmglib_choose_architectures known present flags description)
  # Machine code runs on the higher minor versions too. The kernels need 6.0.
  list(SORT known COMPARE NATURAL)
  set(majors)
  set(last_major 5)
  foreach(capability IN LISTS known)
    math(EXPR major "${capability} / 10")
    if(major GREATER last_major)
      list(APPEND majors ${capability})
      set(last_major ${major})
    endif()
  endforeach()

  set(chosen)
  foreach(gpu IN LISTS present)
    set(best "")
    foreach(capability IN LISTS majors)
      if(capability LESS_EQUAL gpu)
        set(best ${capability})
      endif()
    endforeach()
    if(NOT best)
      message(WARNING "This machine's GPU, sm_${gpu}, is too old. "
                      "The back end \"cuda\" needs sm_75 under CUDA 13, and sm_60 under CUDA 12.")
    elseif(gpu IN_LIST known)
      list(APPEND chosen ${gpu})
    else()
      list(APPEND chosen ${best})
    endif()
  endforeach()
  set(all_majors OFF)
  if(NOT chosen)
    set(all_majors ON)
    set(chosen ${majors})
  endif()
  list(REMOVE_DUPLICATES chosen)
  list(SORT chosen COMPARE NATURAL)

  # nvcc's front end is slow, and runs once per PTX version. So the major versions share theirs, but
  # not across 7.0, where the lanes of a warp became independent, or 9.0, where launches may overlap.
  set(options -Wno-deprecated-gpu-targets --threads=0)
  set(ptx "")
  foreach(capability IN LISTS chosen)
    if(NOT ptx OR NOT all_majors OR capability MATCHES "^(70|90)$")
      set(ptx ${capability})
    endif()
    list(APPEND options -gencode=arch=compute_${ptx},code=sm_${capability})
  endforeach()
  set(${flags} ${options} -gencode=arch=compute_${ptx},code=compute_${ptx} PARENT_SCOPE)
  list(JOIN chosen ", sm_" names)
  set(${description} "sm_${names} and PTX ${ptx}" PARENT_SCOPE)
endfunction()
