/** Whether a subscription to `filter` receives `name`. A wildcard in the first level matches no `$` topic [MQTT-4.7.2-1]. */
export function matches(filter: string, name: string): boolean {
  if (name.startsWith('$') && !filter.startsWith('$')) return false
  const wanted = filter.split('/')
  const levels = name.split('/')
  for (const [depth, level] of wanted.entries()) {
    if (level === '#') return true
    if (depth >= levels.length || (level !== '+' && level !== levels[depth])) return false
  }
  return wanted.length === levels.length
}
