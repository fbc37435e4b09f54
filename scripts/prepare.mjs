await import('./set-up.mjs')
