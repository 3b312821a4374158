import assert from 'node:assert/strict'
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { after, test } from 'node:test'
import { promisify } from 'node:util'
import { eventually } from '../support/devnet.ts'

const root = join(import.meta.dirname, '../..')
const folder = fs.mkdtempSync(join(tmpdir(), 'strew-install-'))
const clone = join(folder, 'clone')
after(() => fs.rmSync(folder, { recursive: true, force: true }))

// The host's own Node and npm, as a newcomer has them: nothing of this checkout, or of the npm that runs the tests.
const inherited = Object.entries(process.env).filter(
  ([name]) => !/^(npm_(package|lifecycle|config_local_prefix)|STREW_|NODE_TEST|INIT_CWD)/.test(name),
)
const PATH = process.env.PATH.split(delimiter)
  .filter((entry) => !entry.includes('node_modules/.bin'))
  .join(delimiter)
const newcomer = {
  ...Object.fromEntries(inherited),
  PATH,
  npm_config_audit: 'false',
  npm_config_fund: 'false',
  npm_config_prefer_offline: 'true',
}

async function sh(script, cwd, env = {}) {
  fs.mkdirSync(cwd, { recursive: true })
  return (await promisify(execFile)('bash', ['-ec', script], { cwd, env: { ...newcomer, ...env } })).stdout
}

const processesIn = (path) =>
  fs.readdirSync('/proc').filter((pid) => {
    try {
      return /^\d+$/.test(pid) && fs.readFileSync(`/proc/${pid}/environ`, 'latin1').includes(`TMPDIR=${path}\0`)
    } catch {
      return false
    }
  })

const leavesNothingIn = (path) =>
  eventually(
    () =>
      assert.deepEqual([processesIn(path), fs.readdirSync(path).filter((name) => name.startsWith('strew-'))], [[], []]),
    15_000,
  )

test('in a fresh clone, npm start runs the demo on a file of the user, and leaves nothing behind', async () => {
  await sh(`git clone -q "${root}" clone && printf 'my own file' > mine.txt`, folder)
  const TMPDIR = fs.mkdtempSync(join(folder, 'tmp-'))
  const output = await sh('npm start -- ../mine.txt', clone, { TMPDIR })
  assert.equal(output.match(/quote accepted/g).length, 16)
  assert.match(output, /All 8 pieces.*refused: PCR 15.*(key-\d replaces key-\d.*){2}They match/s)
  await leavesNothingIn(TMPDIR)
})

test('Ctrl-C during the demo leaves nothing behind', async () => {
  const TMPDIR = fs.mkdtempSync(join(folder, 'tmp-'))
  const demo = spawn('node', ['bin/strew.js', 'demo'], { cwd: clone, env: { ...newcomer, TMPDIR }, detached: true })
  for await (const buffer of demo.stdout.iterator({ destroyOnReturn: false }))
    if (buffer.includes('quote accepted')) break
  assert.ok(processesIn(TMPDIR).length > 3)
  process.kill(-demo.pid, 'SIGINT')
  assert.equal((await once(demo, 'exit'))[0], 130)
  await leavesNothingIn(TMPDIR)
})

test("from a packed tarball, the README's commands and its library example work, and the types check", async () => {
  const project = join(folder, 'project')
  await sh(`npm pack --pack-destination "${folder}"`, clone)
  await sh(
    'npm init -y && npm pkg set type=module && npm install ../strew-*.tgz && cp -r node_modules/strew/docs .',
    project,
  )
  const blocks = [...fs.readFileSync(join(clone, 'README.md'), 'utf8').matchAll(/```\w+\n(.*?)```/gs)].map(
    ([, code]) => code,
  )
  const commands = blocks
    .find((code) => code.startsWith('strew devnet up'))
    .trim()
    .split('\n')
  fs.writeFileSync(
    join(project, 'example.ts'),
    blocks.find((code) => code.startsWith('import')),
  )
  const env = {
    PATH: `${join(project, 'node_modules/.bin')}${delimiter}${PATH}`,
    STREW_HOME: join(folder, 'home'),
    STREW_DEVNET: join(folder, 'devnet'),
  }
  try {
    await sh(commands.slice(0, -1).join('\n'), project, env)
    assert.equal(await sh(`"${process.execPath}" example.ts && diff -r docs restored`, project, env), 'Hello, world\n')
  } finally {
    await sh(commands.at(-1), project, env)
  }
  assert.match(await sh('strew simulate faults', project, env), /1 of 1 seeds passed/)
  assert.ok(fs.existsSync(join(project, 'node_modules/strew/dist/THIRD-PARTY-NOTICES.txt')))
  const check = `"${join(clone, 'node_modules/.bin/tsc')}" --noEmit --strict --target esnext --module nodenext example.ts`
  await sh(check, project)
  fs.appendFileSync(join(project, 'example.ts'), 'await vault.put(42, "a path is text")\n')
  await assert.rejects(sh(check, project), { stdout: /'number' is not assignable/ })
})

test('installed globally from a git URL, strew runs the demo', async () => {
  const prefix = join(folder, 'global')
  await sh(`npm install --global --prefix "${prefix}" "git+file://${clone}"`, folder)
  assert.match(await sh(`"${prefix}/bin/strew" demo`, folder), /They match/)
})
