import type { Command } from 'commander'
import { parseVault } from '../../arguments.ts'
import { formatTime } from '../../files.ts'
import { report, table, tell, warn } from '../../output.ts'
import { withVault } from '../../with-client.ts'

async function openKeys() {
  const { placeAt } = await import('../../../gateways/place.ts')
  const { AccessKeys } = await import('../../../gateways/s3/access-keys.ts')
  const { defaultHome, readDeviceKeys } = await import('../../../owner-client/device/home.ts')
  await readDeviceKeys(defaultHome())
  return new AccessKeys(placeAt(defaultHome(), ({ message }) => warn(message)))
}

async function create(options: { vault?: string; readOnly?: boolean; json?: boolean }): Promise<void> {
  const keys = await openKeys()
  const { vault: name, readOnly } = options
  const vault = name === undefined ? undefined : await withVault(name, async ({ info }) => ({ id: info.id, name }))
  const { accessKeyId, secretAccessKey } = await keys.create({ vault, readOnly })
  report(options, { accessKeyId, secretAccessKey }, () => [
    `AWS_ACCESS_KEY_ID=${accessKeyId}`,
    `AWS_SECRET_ACCESS_KEY=${secretAccessKey}`,
  ])
  if (!options.json) tell('The secret is shown only this once.')
}

async function list(options: { json?: boolean }): Promise<void> {
  const keys = await (await openKeys()).list()
  if (keys.length === 0 && !options.json) return tell('No access keys yet. Make one with: strew gateway key create')
  const shown = keys.map(({ accessKeyId, vault, readOnly, createdMs }) => ({
    accessKeyId,
    vault: vault?.name ?? null,
    readOnly,
    created: new Date(createdMs).toISOString(),
  }))
  report(options, shown, () =>
    table([
      ['ACCESS KEY', 'VAULT', 'RIGHTS', 'CREATED'],
      ...keys.map(({ accessKeyId, vault, readOnly, createdMs }) => [
        accessKeyId,
        vault?.name ?? '(all)',
        readOnly ? 'read' : 'read, write',
        formatTime(createdMs),
      ]),
    ]),
  )
}

export function registerKey(gateway: Command): void {
  const key = gateway.command('key').description('manage the access keys of S3 clients, also while a gateway runs')
  key
    .command('create')
    .description('make an access key')
    .option('--vault <vault>', 'limit the key to this vault', parseVault)
    .option('--read-only', 'let the key change nothing')
    .option('--json', 'print JSON')
    .action(create)
  key.command('ls').description('list the access keys, without secrets').option('--json', 'print JSON').action(list)
  key
    .command('rm')
    .description('withdraw an access key, and every URL that was presigned with it')
    .argument('<access-key-id>')
    .option('--json', 'print JSON')
    .action(async (accessKeyId: string, options: { json?: boolean }) => {
      await (await openKeys()).remove(accessKeyId)
      report(options, { accessKeyId }, () => [`Withdrew ${accessKeyId}.`])
    })
}
