# SHIM: the whole file
from sktt._gaussian_process.product_process import ProductProcess

GaussianProcess = ProductProcess
