import assert from 'node:assert/strict'
import fs from 'node:fs'
import { dirname, join } from 'node:path'
import { after, before, test } from 'node:test'
import { nameSources, sizesIn } from '../../cli/transfer/sources.ts'
import { startDevnet } from '../support/devnet.ts'

const files = {
  'a.jpg': 'a',
  'b.jpg': 'bb',
  'c:d': 'colon',
  'docs/x.txt': 'x',
  'docs/deep/y.txt': 'y',
  'old/a.jpg': 'old',
}
let network, me

before(async () => {
  network = await startDevnet({ storage: 2, keyservers: 1, auditors: 0 })
  me = await network.user()
  await me.ok(['vault', 'create', 'v', '--code', '1/2', '--threshold', '1/1'])
  for (const [path, text] of Object.entries(files)) {
    fs.mkdirSync(dirname(join(me.cwd, path)), { recursive: true })
    fs.writeFileSync(join(me.cwd, path), text)
  }
})
after(() => network.close())

const pathsIn = async (remote) =>
  (await me.json(['ls', '-r', remote])).filter(({ kind }) => kind === 'file').map(({ path }) => path)
const read = (...path) => fs.readFileSync(join(...path), 'utf8')

async function fails(code, message, args, options = {}) {
  const result = await me.run(args, options)
  assert.equal(result.code, code, result.stderr)
  assert.match(result.stderr, message)
  return result
}

test('put stores several sources, each under its own name, and fails if it had to leave one out', async () => {
  const args = ['put', '-r', 'a.jpg', 'gone.jpg', 'docs/', 'b.jpg', './a.jpg', 'v:all', '--json']
  const { stdout } = await fails(1, /not stored: gone\.jpg/, args)
  const { files, size, problems } = JSON.parse(stdout)
  assert.deepEqual([files, size, problems.map(({ path }) => path)], [4, 5, ['gone.jpg']])
  assert.deepEqual(await pathsIn('v:'), ['all/a.jpg', 'all/b.jpg', 'all/docs/deep/y.txt', 'all/docs/x.txt'])
})

test('sources that would overwrite each other, or that have no name or no folder to go to, are refused', async () => {
  await fails(2, /a\.jpg and old\/a\.jpg would both be stored as "a\.jpg"/, ['put', 'a.jpg', 'old/a.jpg', 'v:'])
  await fails(2, /is a file, and several sources need a folder/, ['put', 'a.jpg', 'b.jpg', 'v:all/a.jpg'])
  await fails(2, /a version belongs to one file/, ['put', 'a.jpg', 'b.jpg', 'v:', '--if-version', '0'])
  for (const nameless of ['-', '', '/']) assert.throws(() => nameSources(['a', nameless]), { name: 'InvalidError' })
  assert.deepEqual([...nameSources(['/a/b/', '/a/c/..']).keys()], ['b', 'a'])
})

test("a progress bar's total counts the files in each source", async () => {
  assert.deepEqual(await sizesIn(['b.jpg', 'docs', 'gone'].map((name) => join(me.cwd, name))), [2, 1, 1, 0])
})

test('get with no destination writes into the current folder, and replaces nothing', async () => {
  const cwd = network.scratch()
  await me.ok(['get', 'v:all/a.jpg'], { cwd })
  assert.equal(read(cwd, 'a.jpg'), 'a')
  fs.writeFileSync(join(cwd, 'a.jpg'), 'mine')
  await fails(7, /a\.jpg exists already/, ['get', 'v:all/a.jpg'], { cwd })
  assert.equal(read(cwd, 'a.jpg'), 'mine')

  fs.mkdirSync(join(cwd, 'docs'))
  fs.writeFileSync(join(cwd, 'docs/x.txt'), 'mine')
  await fails(1, /not written: .*x\.txt/, ['get', '-r', 'v:all/docs'], { cwd })
  assert.deepEqual([read(cwd, 'docs/x.txt'), read(cwd, 'docs/deep/y.txt')], ['mine', 'y'])

  await me.ok(['get', 'v:all/a.jpg', '.'], { cwd })
  assert.equal(read(cwd, 'a.jpg'), 'a')
})

test('get with no destination writes nothing outside the current folder', async () => {
  const [cwd, outside] = [network.scratch(), network.scratch()]
  fs.symlinkSync(outside, join(cwd, 'all'))
  await fails(7, /all exists already/, ['get', 'v:all'], { cwd })
  await fails(2, /Name a destination/, ['get', 'v:all/..'], { cwd })
  assert.deepEqual(fs.readdirSync(outside), [])
})

test('ls alone lists the vaults, and says on standard error when nothing matches', async () => {
  assert.match((await me.ok(['ls'])).stdout, /^NAME .*\nv +owner/)
  const { stdout, stderr } = await me.ok(['ls', 'v:manul', '--json'])
  assert.deepEqual([stdout, stderr], ['[]\n', 'Nothing in "v" matches "manul".\n'])
})

test('cp takes a local side in either direction, and mv names the command that does', async () => {
  assert.equal((await me.json(['cp', 'a.jpg', './c:d', 'v:copied/'])).files, 2)
  await me.ok(['cp', 'v:copied/c:d', 'back'])
  assert.equal(read(me.cwd, 'back'), 'colon')
  await fails(2, /neither side is in a vault/, ['cp', 'a.jpg', 'b.jpg'])
  await fails(2, /must be the only source/, ['cp', 'a.jpg', 'v:all/b.jpg', 'v:'])
  await fails(2, /strew put/, ['mv', 'a.jpg', 'b.jpg', 'v:'])
  await fails(2, /strew get/, ['mv', 'v:all/a.jpg', '.'])
})
