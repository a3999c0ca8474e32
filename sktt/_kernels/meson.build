# The kernels are built in two steps: the C++ of vector/ as a static library, and then an extension
# module for each Cython file. Only the module `dispatch` links the library. The others call it
# through the table of function pointers that `dispatch` chooses when it is imported.

# 1. Choose the vector paths, that is, the instruction sets that the C++ is compiled for.
# SKTT_LANES is the number of doubles in a vector register.
vector_paths = {'portable': ['-DSKTT_LANES=2']}
if host_machine.cpu_family() == 'x86_64'
  vector_paths += {
    'avx2': ['-DSKTT_LANES=4', '-mavx2', '-mfma'],
    'avx512': ['-DSKTT_LANES=8', '-mavx512f', '-mavx512vl', '-mavx512dq', '-mfma'],
  }
  # A build for this machine alone saves time by compiling only the widest path that it can run.
  if get_option('vector_paths') == 'native'
    widest = 'portable'
    cpp = meson.get_compiler('cpp')
    foreach name, macro : {'avx2': '__AVX2__', 'avx512': '__AVX512VL__'}
      if cpp.get_define(macro, args: '-march=native') != ''
        widest = name
      endif
    endforeach
    vector_paths = {widest: vector_paths[widest]}
  endif
endif

# 2. Compile the same source once for each path, and then the code that asks the CPU for its paths.
common_vector_args = [
  '-ffp-contract=fast',  # A multiplication and an addition may become one instruction.
  '-fno-math-errno',  # So may a square root, since nobody reads errno.
  '-fno-exceptions',
  '-fno-rtti',
]
path_libraries = []
dispatch_args = []
foreach name, path_args : vector_paths
  naming_args = ['-DSKTT_TABLE=sktt_' + name, '-DSKTT_NAME="@0@"'.format(name)]
  path_libraries += static_library(
    name, 'vector/table.cpp',
    cpp_args: path_args + naming_args + common_vector_args,
    gnu_symbol_visibility: 'hidden',
  )
  dispatch_args += '-DSKTT_WITH_' + name
endforeach
vector_library = static_library(
  'vector', 'vector/dispatch.cpp',
  cpp_args: dispatch_args,
  link_with: path_libraries,
  gnu_symbol_visibility: 'hidden',
)

# 3. Compile Cython's support for memory views once, as the module `shared`. Each module would
# otherwise have its own copy, which would be most of its code.
shared_source = custom_target(
  output: 'shared.c',
  command: [meson.get_compiler('cython').cmd_array(), '--generate-shared=@OUTPUT@'],
)
py.extension_module(
  'shared', shared_source,
  override_options: ['optimization=1'],
  subdir: 'sktt/_kernels',
  install: true,
)

# 4. Compile the Cython modules.
checks = get_option('boundscheck') ? 'True' : 'False'
cython_args = [
  '-Xlanguage_level=3',
  '-Xwraparound=False',  # A negative index does not count from the end, not even in a list.
  '-Xcdivision=True',  # Integers divide as in C, and no division checks for zero.
  '-Xauto_pickle=False',
  '-Xbinding=False',
  '-Xboundscheck=' + checks,
  '-Xinitializedcheck=' + checks,
  '--shared=sktt._kernels.shared',
  '-I', meson.project_source_root(),
]

cython_modules = [
  'basis',
  'block_solver',
  'cholesky',
  'dispatch',
  'draws',
  'evaluation',
  'flat_train',
  'gaussian_process',
  'gibbs',
  'gibbs_prior',
  'gibbs_slices',
  'indices',
  'microsteps',
  'normal_matrix',
  'normal_product',
  'objective',
  'partial_products',
  'penalty',
  'sample_objective',
  'series',
  'series_design',
  'sweep',
  'team',
]

# Most of what Cython writes is glue, on which GCC spends twice as long at -O3. With these options
# the loops run as fast at -O1.
loop_args = [
  '-ftree-vectorize', '-fvect-cost-model=dynamic', '-fstrict-aliasing', '-finline-small-functions',
  '-funswitch-loops', '-falign-loops', '-fversion-loops-for-strides',
]
c_compiler = meson.get_compiler('c')
has_loop_args = c_compiler.get_id() == 'gcc' and c_compiler.has_multi_arguments(loop_args)
# These keep -O3, for their scalar loops over the samples.
fully_optimised_modules = ['normal_matrix']

foreach name : cython_modules
  use_o1 = has_loop_args and name not in fully_optimised_modules
  py.extension_module(
    name, name + '.pyx',
    cython_args: cython_args,
    dependencies: openmp,
    c_args: use_o1 ? loop_args : [],
    override_options: use_o1 ? ['optimization=1'] : [],
    link_with: name == 'dispatch' ? vector_library : [],
    subdir: 'sktt/_kernels',
    install: true,
  )
endforeach
