// How the JavaScript programs end.

/**
 * @param {unknown} error
 * @returns {never}
 */
function fail(error) {
  console.error(error);
  // The harness reports the last line.
  console.error(String(error).replace(/\s+/g, ' '));
  process.exit(1);
}

/**
 * Prints what `main` gives, and exits even if connections are still open.
 * @param {() => Promise<string>} main
 * @returns {void}
 */
function runProgram(main) {
  process.on('uncaughtException', fail);
  main().then((output) => process.stdout.write(`${output}\n`, () => process.exit(0)), fail);
}

module.exports = { fail, runProgram };
