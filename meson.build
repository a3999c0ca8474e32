project(
  'sktt', 'cpp', 'c', 'cython',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'cpp_std=c++17'],
)

py = import('python').find_installation(pure: false)

if meson.get_compiler('cpp').get_argument_syntax() != 'gcc'
  error('sktt uses the vector extensions of GCC and Clang: set CC and CXX to one of them.')
endif

openmp = dependency('openmp', language: 'c', required: get_option('openmp'))
if not openmp.found()
  warning('Building without OpenMP: sktt will run on one thread. Install OpenMP (libomp for Clang) and rebuild to use more.')
endif

caches = []
foreach folder : [
  '_adaptive_sampling', '_array_filling', '_bayesian', '_completion', '_completion/solvers',
  '_fitting', '_gaussian_process', '_input', '_kernels', '_optimisation', '_persistence',
  '_regressor', '_regressor_base', '_sensitivity', '_surrogate', '_tensor_train', '_utils',
  'datasets', 'plot',
]
  caches += folder / '__pycache__'
endforeach
install_subdir(
  'sktt',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_files: ['_kernels/meson.build'],
  exclude_directories: ['_kernels/vector', '__pycache__'] + caches,
)
subdir('sktt/_kernels')
