import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { appendFileSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { stopSoftwareTpm } from '../../platform/tpm/software/swtpm.ts'
import { provideNetworkTools } from '../support/debian.ts'
import { eventually, strewWith } from '../support/devnet.ts'
import { Namespace, withoutNamespaces } from '../support/namespaces.ts'

const manual = readFileSync(join(import.meta.dirname, '../../docs/guide/operating.md'), 'utf8')
const passphrase = 'a passphrase for one test'

/** The manual's command that starts with these words, with its example values replaced, and the file that it redirects. */
function fromManual(start, values = {}) {
  const lines = manual.split('\n').map((line) => line.replace(/^sudo -u strew /, ''))
  const line = lines.find((candidate) => candidate.startsWith(`strew ${start}`))
  assert.ok(line, `docs/guide/operating.md has no command that starts with "strew ${start}"`)
  const [command, file] = line.split(/ (?:<|>>?) /).map((part) => part.split(' ').map((word) => values[word] ?? word))
  return { args: command.slice(1), [line.includes(' < ') ? 'input' : 'output']: file?.[0] }
}

/** Hosts on one switch. They share a working folder, which stands for the operator who carries files between them. */
async function buildSite(t, stack) {
  const cwd = mkdtempSync(join(tmpdir(), 'strew-site-'))
  stack.defer(() => rmSync(cwd, { recursive: true, force: true }))
  const backbone = stack.use(await Namespace.create())
  await backbone.configure('ip link add name switch up type bridge')

  function hostIn(namespace, name) {
    const dir = join(cwd, name)
    mkdirSync(dir, { mode: 0o700 })
    const folders = { STREW_NODE: dir, STREW_AUTHORITY: dir, STREW_HOME: dir, STREW_DEVNET: join(cwd, 'rehearsal') }
    const strew = strewWith({
      cwd,
      wrapper: namespace.wrapper,
      env: { ...folders, STREW_AUTHORITY_PASSPHRASE: passphrase },
    })
    const follow = async (start, values = {}, more = []) => {
      const { args, input, output } = fromManual(start, values)
      const result = await strew.ok([...args, ...more], { input: input && readFileSync(join(cwd, input)) })
      if (output) appendFileSync(resolve(cwd, output), result.stdout)
      return result
    }
    const serve = (start) => {
      const daemon = strew.start(fromManual(start, { '/var/lib/strew': dir }).args)
      stack.defer(() => daemon.child.kill('SIGKILL') && daemon.done)
      t.after(() => t.passed || t.diagnostic(`${name}:\n${daemon.stderr()}`))
      return daemon
    }
    return { ...strew, name, dir, namespace, follow, serve }
  }

  async function plug(name, number) {
    const namespace = stack.use(await Namespace.create())
    await backbone.connect(name, namespace, 'eth0', `198.51.100.${number}/24`)
    // A host that is taken off the switch keeps its link, so its packets vanish as they do in a real partition.
    const attach = (attached) =>
      backbone.configure(`ip link set dev ${name} ${attached ? 'master switch' : 'nomaster'}`)
    await attach(true)
    return { ...hostIn(namespace, name), attach }
  }

  async function plugBehindNat(name, number) {
    const router = (await plug('router', number)).namespace
    const namespace = stack.use(await Namespace.create())
    await router.connect('lan', namespace, 'eth0', '192.168.1.2/24')
    await router.configure(
      'ip address add 192.168.1.1/24 dev lan',
      'echo 1 > /proc/sys/net/ipv4/ip_forward',
      'nft add table ip home',
      "nft 'add chain ip home out { type nat hook postrouting priority srcnat; }'",
      'nft add rule ip home out oifname eth0 masquerade',
      "nft 'add chain ip home through { type filter hook forward priority filter; }'",
      'nft add rule ip home through iifname eth0 ct state new drop',
    )
    await namespace.configure('ip route add default via 192.168.1.1')
    return hostIn(namespace, name)
  }
  return { cwd, plug, plugBehindNat }
}

function canDial({ namespace }, host, port) {
  const script = `require('net').connect(${port}, '${host}', () => process.exit(0)); setTimeout(() => process.exit(1), 3000)`
  const [command, ...args] = [...namespace.wrapper, process.execPath, '-e', script]
  return spawnSync(command, args).status === 0
}

const name = 'a network built from the manual works through NAT and a partition, with its authority off'

test(name, { skip: withoutNamespaces, timeout: 600_000 }, async (t) => {
  await provideNetworkTools()
  const stack = new AsyncDisposableStack()
  t.after(() => stack.disposeAsync())
  const { cwd, plug, plugBehindNat } = await buildSite(t, stack)
  const [authority, laptop] = [await plug('authority', 1), await plug('laptop', 2)]
  const [oslo, bergen, narvik] = [await plug('oslo', 11), await plug('bergen', 12), await plug('narvik', 13)]
  const [tromso, cabin] = [await plug('tromso', 14), await plugBehindNat('cabin', 15)]
  const peers = [oslo, bergen, narvik, tromso, cabin]

  writeFileSync(join(cabin.dir, 'node.toml'), 'behind_nat = true\n')
  for (const peer of peers) {
    const tpm = join(cwd, `tpm-${peer.name}`)
    stack.defer(() => stopSoftwareTpm(tpm))
    await peer.follow('devnet tpm', { '/tmp/tpm-1': tpm, '/var/lib/strew/node.toml': join(peer.dir, 'node.toml') })
  }
  const founding = { 'authority.example.org:7400': '198.51.100.1:7400', 'tpm-vendors.pem': 'rehearsal/vendor/root.pem' }
  await authority.follow('authority init', founding, ['--set', 'software.tpms=allowed'])
  const serving = authority.serve('authority serve')
  await oslo.follow('doctor')
  await oslo.follow('node state')
  await authority.follow('authority approve')
  await eventually(() => assert.match(serving.stderr(), /"event":"ready"/))
  const daemons = []
  for (const peer of peers) {
    const roles = peers.indexOf(peer) < 3 ? 'storage,keyserver' : 'storage'
    const values = {
      'oslo-1': peer.name,
      oslo: peer.name,
      'storage,keyserver,auditor': roles,
      'token.txt': `${peer.name}.txt`,
    }
    await authority.follow('authority invite --peer', values)
    await peer.follow('node enroll', values)
    daemons.push(peer.serve('node run'))
    await peer.follow('node status')
  }
  await authority.follow('authority invite --quota')
  await laptop.follow('init')
  serving.child.kill('SIGTERM')
  assert.equal((await serving.done).code, 0)

  assert.deepEqual([canDial(laptop, '198.51.100.11', 7401), canDial(laptop, '198.51.100.15', 7401)], [true, false])
  const { peers: seen } = await authority.json(['authority', 'status'])
  assert.deepEqual(
    seen.map(({ status }) => status),
    peers.map(() => 'up'),
  )
  const idOf = async (peer) => (await peer.json(['node', 'status'])).peerId
  const contents = (file) => Buffer.from(seededRandom(file)(3 * 2 ** 20))
  const put = async (file) => {
    await laptop.ok(['put', '-', `photos:${file}`], { input: contents(file) })
    const { segments } = await laptop.json(['stat', `photos:${file}`])
    return segments[0].pieces.map(({ peer }) => peer).sort()
  }
  const get = async (file) => assert.ok((await laptop.ok(['get', `photos:${file}`, '-'])).bytes.equals(contents(file)))
  const ids = await Promise.all(peers.map(idOf))
  await laptop.ok(['vault', 'create', 'photos', '--code', '2/5', '--threshold', '2/3'])
  assert.deepEqual(await put('private-before'), ids.toSorted())

  await oslo.attach(false)
  assert.deepEqual(await put('private-during'), ids.slice(1).sort())
  await get('private-before')
  const { policy } = await authority
    .follow('authority policy --set', {}, ['--json'])
    .then(({ stdout }) => JSON.parse(stdout))
  assert.ok((await oslo.json(['node', 'status'])).policy < policy)

  await oslo.attach(true)
  await eventually(async () => assert.equal((await oslo.json(['node', 'status'])).policy, policy))
  // The key server that missed the write is now needed for a majority, and the peer behind NAT for a second piece.
  await bergen.attach(false)
  await tromso.attach(false)
  await eventually(() => get('private-during'))
  for (const { stderr } of daemons) assert.doesNotMatch(stderr(), /private-|photos/)
})
