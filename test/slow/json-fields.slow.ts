import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { fieldsOf, pin } from '../released/pins.ts'
import { pieceFiles } from '../support/bytes.ts'
import { startDevnet } from '../support/devnet.ts'

test('the commands keep every JSON field that was released', async () => {
  await using network = await startDevnet({ storage: 3, keyservers: 1, auditors: 0 })
  const [me, other] = [await network.newcomer(), await network.user()]
  const found = []
  const env = {}
  const run = async (name, ...args) => {
    const result = JSON.parse((await me.run([...name.split(' '), ...args, '--json'], { input: 'text', env })).stdout)
    found.push(...fieldsOf(result, name))
    return result
  }
  const { recoveryCode } = await run('init', me.invitation)
  for (const name of ['whoami', 'peers', 'devnet status', 'devnet invite']) await run(name)
  const { accessKeyId } = await run('gateway key create')
  await run('gateway key ls')
  await run('gateway key rm', accessKeyId)
  await run('vault create', 'v', '--code', '1/3', '--threshold', '1/1')
  writeFileSync(join(me.cwd, 'a'), 'a file')
  await run('put', 'a', 'v:a')
  await run('append', 'v:a', '-')
  await run('edit', 'v:a', '--at', '0', '--delete', '1')
  await run('get', 'v:a', 'copy')
  await run('cp', 'v:a', 'v:b')
  await run('mv', 'v:b', 'v:c')
  await run('rm', 'v:c')
  for (const name of ['ls', 'stat', 'versions']) await run(name, 'v:a')
  await run('share', 'v', other.user)
  const shared = (await me.json(['log', 'v'])).entries.at(-1)
  await run('unshare', 'v', other.user)
  for (const name of ['members', 'log']) await run(name, 'v')
  for (const path of pieceFiles(network.peer('storage-1'))) writeFileSync(path, 'damaged')
  for (const name of ['audit', 'repair', 'status', 'prune', 'vault reshare', 'vault rekey']) await run(name, 'v')
  await run('vault ls')
  await run('vault upgrade', 'v')
  await run('vault set', 'v', '--keep', '1d')
  await run('vault rm', 'v')
  env.STREW_RECOVERY_CODE = recoveryCode
  await run('recover', me.invitation)
  await run('vault restore', 'v')
  await run('vault rescue', 'v', '--before', shared.seq + 1)
  await run('recover', me.invitation, '--bar-other-devices')
  pin('json-fields', [...new Set(found)])
})
