import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import fs from 'node:fs'
import { isBuiltin } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { test } from 'node:test'
import * as library from '../../owner-client/index.ts'
import manifest from '../../package.json' with { type: 'json' }
import { noticesFor } from '../../scripts/notices.ts'

const root = join(import.meta.dirname, '../..')
const read = (...path) => fs.readFileSync(join(root, ...path), 'utf8')
const bundles = fs.globSync('dist/**/*.js', { cwd: root }).map((path) => read(path))
const foundInBundles = (pattern) => new Set(bundles.flatMap((text) => [...text.matchAll(pattern)].map(([, it]) => it)))
const node = (...args) => spawnSync(process.execPath, args, { cwd: root, encoding: 'utf8' })

test('the notices hold the licence of each package in the bundles, the page and the WebAssembly, and of no tool', () => {
  const notices = read('dist/THIRD-PARTY-NOTICES.txt')
  // esbuild writes each module's path above its code.
  const named = foundInBundles(/^\/\/ (\S*node_modules\/(?:@[^/]+\/)?[^/]+)\//gm)
  assert.ok(named.has('node_modules/libp2p'))
  const others = ['preact', '@fontsource-variable/inter', 'assemblyscript'].map((name) => `node_modules/${name}`)
  for (const folder of [...named, ...others]) {
    const { name, version } = JSON.parse(read(folder, 'package.json'))
    assert.ok(notices.includes(`\n${name} ${version} (`), name)
  }
  for (const file of ['commander/LICENSE', 'assemblyscript/NOTICE'])
    assert.ok(notices.includes(read('node_modules', file).trim()), file)
  assert.match(notices, /\nmcl-wasm .*\n=+\n\nBSD-3-Clause\n\nCopyright \(c\) .*\n\nRedistribution/)
  assert.doesNotMatch(notices, /^(typescript|fast-check|playwright-core) \d/m)
  assert.ok(!notices.includes(join(root, 'node_modules')))
})

test('the notices depend on no order, and a package with no licence to be found stops the build', (t) => {
  const folders = ['zod', 'libp2p', 'cborg', 'uint8arrays'].map((name) => join(root, 'node_modules', name))
  assert.equal(noticesFor(folders), noticesFor([...folders.toReversed(), ...folders]))
  const folder = fs.mkdtempSync(join(tmpdir(), 'strew-notices-'))
  t.after(() => fs.rmSync(folder, { recursive: true }))
  fs.writeFileSync(join(folder, 'package.json'), '{ "name": "odd", "version": "1.0.0", "license": "MIT AND Odd" }')
  assert.throws(() => noticesFor([folder]), /odd is bundled and carries no licence/)
})

test('the bundles import only what is installed with the package', () => {
  const imported = [...foundInBundles(/^(?:import .*|\}) from "([^.][^"]*)";$/gm)]
  assert.deepEqual(
    imported.filter((name) => !isBuiltin(name) && !(name in manifest.dependencies)),
    [],
  )
})

test('the package gives all of the library, to import and to require', () => {
  for (const load of ['await import', 'require']) {
    const { stdout, stderr } = node('-e', `console.log(Object.keys(${load}('strew')).join())`)
    assert.deepEqual([stdout.trim(), stderr], [Object.keys(library).join(), ''])
  }
})

test('on an old Node the library says which it needs, before it loads anything that would fail there', () => {
  const script = `
    Object.defineProperty(process.versions, 'node', { value: '20.19.0' })
    const { registerHooks } = await import('node:module')
    registerHooks({ load: (url, context, next) => (url.includes('owner-client') ? process.exit(9) : next(url, context)) })
    await import('strew')`
  const { status, stderr } = node('-e', script)
  assert.equal(status, 1)
  assert.match(stderr, /needs Node 24\.15 or later, and this is Node 20\.19\.0/)
})
