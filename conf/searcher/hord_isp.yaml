name: hord_isp
