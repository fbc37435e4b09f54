import type { Command } from 'commander'
import { register as registerBans } from './bans.ts'
import { register as registerClients } from './clients.ts'
import { register as registerKick } from './kick.ts'
import { register as registerReplay } from './replay.ts'
import { register as registerShow } from './show.ts'
import { register as registerTap } from './tap.ts'
import { register as registerTenants } from './tenants.ts'

export function register(program: Command): void {
  for (const registerOne of [
    registerClients,
    registerKick,
    registerTenants,
    registerBans,
    registerTap,
    registerShow,
    registerReplay,
  ]) {
    registerOne(program)
  }
}
