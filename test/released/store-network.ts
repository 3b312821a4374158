// Writes test/released/format-N.tar.gz: `node test/released/store-network.ts N`. Run it once, for a new format alone.
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { join } from 'node:path'
import { TestNetwork } from '../support/devnet.ts'
import { stored } from './stored.ts'

const archive = join(import.meta.dirname, `format-${Number(process.argv[2])}.tar.gz`)
if (fs.existsSync(archive)) throw new Error('a stored network that was released never changes')

await using network = new TestNetwork()
fs.mkdirSync(join(network.folder, 'authority'))
fs.writeFileSync(
  join(network.folder, 'authority/authority.toml'),
  'certificate_life = "200y"\nlisten = ["/ip4/127.0.0.1/tcp/23456"]\n',
)
await network.up({ storage: 4, keyservers: 3, auditors: 1 })
const [owner, writer, former] = [await network.user(), await network.user(), await network.user()]
const put = (user, path, input) => user.json(['put', '-', `kept:${path}`], { input })

await owner.ok(['vault', 'create', 'kept', '--code', '2/4', '--threshold', '2/3', '--keep', '100y'])
await owner.ok(['share', 'kept', writer.user, '--role', 'writer'])
await owner.ok(['share', 'kept', former.user, '--role', 'reader'])
await put(owner, 'notes', stored.firstNotes)
await put(owner, 'large', stored.large)
await put(owner, 'deleted', stored.deleted)
await owner.ok(['rm', 'kept:deleted'])
await former.ok(['ls', 'kept:'])
await owner.ok(['unshare', 'kept', former.user])
await put(writer, 'notes', stored.secondNotes)
await owner.ok(['edit', 'kept:large', '--at', '1000', '--delete', '10', '--insert', '-'], { input: stored.inserted })
fs.mkdirSync(join(owner.cwd, 'tree/empty'), { recursive: true })
fs.writeFileSync(join(owner.cwd, 'tree/café'), stored.script, { mode: 0o755 })
fs.utimesSync(join(owner.cwd, 'tree/café'), 0, stored.modified)
fs.symlinkSync('café', join(owner.cwd, 'tree/link'))
await owner.ok(['put', 'tree', 'kept:tree'])
await owner.ok(['recovery', 'set', '--name', stored.escrowName, '--threshold', '2/3'], {
  env: { STREW_RECOVERY_CODE: owner.recoveryCode, STREW_PASSPHRASE: stored.passphrase },
})
await network.down()

fs.mkdirSync(join(network.folder, 'homes'))
for (const [name, { home }] of Object.entries({ owner, writer, former }))
  fs.renameSync(home, join(network.folder, 'homes', name))
// A TPM's socket is named by its whole path, and `devnet up` writes that line again.
for (const { dir } of network.status().peers) {
  const config = join(dir, 'node.toml')
  fs.writeFileSync(config, fs.readFileSync(config, 'utf8').replace(/^tpm = .*\n/m, ''))
}
const leftOut = ['scratch-*', 'run', 'log', 'pid', 'socket*', '*lock']
const flags = [
  '--owner=0',
  '--group=0',
  '--numeric-owner',
  '--sort=name',
  ...leftOut.map((name) => `--exclude=${name}`),
]
execFileSync('tar', ['czf', archive, ...flags, '-C', network.folder, '.'])
