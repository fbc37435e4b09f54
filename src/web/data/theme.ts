import { storedItem } from './browser.ts'
import { Store } from './store.ts'

type Theme = 'light' | 'dark'

const chosen = storedItem('localStorage', 'mproxy-theme')
const prefersDark = matchMedia('(prefers-color-scheme: dark)')
const ofSystem = (): Theme => (prefersDark.matches ? 'dark' : 'light')

export const theme = new Store(ofSystem())

function apply(): void {
  const next = chosen.value === 'light' || chosen.value === 'dark' ? chosen.value : ofSystem()
  document.documentElement.style.colorScheme = next
  theme.set(next)
}

apply()
chosen.listen(apply)
prefersDark.addEventListener('change', apply)

/** Switching back to the system's theme follows the system again. */
export function switchTheme(): void {
  const next = theme.value === 'dark' ? 'light' : 'dark'
  chosen.set(next === ofSystem() ? null : next)
}
