document.body.append('mproxy')
