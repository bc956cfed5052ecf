// A message centre on the npm package smpp. It prints each SMS that it is sent, and delivers each line of its input.
const [folder, host, port] = process.argv.slice(2);
const smpp = require(`${folder}/node_modules/smpp`);
const tell = (event) => console.log(JSON.stringify(event));
let [current, count] = [null, 0x39f99dd4];

smpp
  .createServer((session) => {
    session.on("error", () => {});
    session.on("enquire_link", (pdu) => session.send(pdu.response()));
    session.on("bind_transceiver", (pdu) => {
      session.send(pdu.response({ command_status: pdu.password === "secret" ? 0 : smpp.ESME_RINVPASWD }));
      current = session;
    });
    session.on("submit_sm", (pdu) => {
      const { source_addr, destination_addr, esm_class, short_message } = pdu;
      tell({ source_addr, destination_addr, esm_class, text: short_message.message });
      session.send(pdu.response({ message_id: (++count).toString(16) }));
      const receipt = `id:${String(count).padStart(10, "0")} sub:001 dlvrd:001 stat:DELIVRD err:000 text:`;
      const back = { source_addr: destination_addr, destination_addr: source_addr };
      if (pdu.registered_delivery) session.deliver_sm({ ...back, esm_class: 4, short_message: receipt });
    });
  })
  .listen(Number(port), host);

require("node:readline")
  .createInterface({ input: process.stdin })
  .on("line", (line) => current.deliver_sm(JSON.parse(line), (pdu) => tell({ status: pdu.command_status })));
