import { execFileSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'

const assemblyScript = join(import.meta.dirname, '../node_modules/assemblyscript')
const compiler = join(assemblyScript, 'bin/asc.js')
const flags = ['-O3', '--runtime', 'stub', '--noAssert', '--importMemory', '--noExportMemory']
const features = ['--enable', 'simd,relaxed-simd']

/** The packages whose code is in the WebAssembly: the compiler links in parts of its standard library. */
export const inWebAssembly = [assemblyScript]

/** Compiles FOLDER/assembly/NAME.ts to WebAssembly, as base64 in FOLDER/NAME.generated.ts, unless that is current. */
export function assemble(source: string): void {
  const target = join(dirname(source), '..', `${basename(source, '.ts')}.generated.ts`)
  const inputs = createHash('sha256')
    .update(readFileSync(source))
    .update(readFileSync(import.meta.filename))
  const header = `// Compiled from assembly/${basename(source)} (${inputs.digest('hex')}).\n`
  if (existsSync(target) && readFileSync(target, 'utf8').startsWith(header)) return

  // A second build, or a running test, must never see half a file.
  const draft = `${target}.${process.pid}.generated.ts`
  execFileSync(process.execPath, [compiler, source, '--outFile', draft, ...flags, ...features], { stdio: [0, 2, 2] })
  const base64 = readFileSync(draft, 'base64')
  writeFileSync(draft, `${header}export default '${base64}' as string\n`)
  renameSync(draft, target)
}
