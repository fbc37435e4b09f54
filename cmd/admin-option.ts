import type { Command } from 'commander'
import type { Remote } from '../src/tools/admin-client/client.ts'
import { type ConfigOptions, configOption, configSource } from './config-option.ts'

export interface AdminOptions extends ConfigOptions {
  admin?: string
  token?: string
}

export const withAdminOptions = (command: Command): Command =>
  command
    .option('--admin <url>', 'the admin server (default: the config’s, or http://127.0.0.1:9183)')
    .option('--token <token>', 'its token (default: MPROXY_ADMIN_TOKEN, or the config’s)')
    .addOption(configOption)

export async function adminServer(options: AdminOptions): Promise<Remote> {
  const [{ locateAdmin }, { Remote }] = await Promise.all([
    import('../src/tools/admin-client/locate.ts'),
    import('../src/tools/admin-client/client.ts'),
  ])
  const { admin: url, token, config } = options
  const { file } = configSource(options)
  return new Remote(locateAdmin({ url, token, file, fileIsNamed: config !== undefined, env: process.env }))
}
